#!/usr/bin/env bash
# Become the systemd of a throwaway system: container.sh EMPTY_FOLDER OPT_FOLDER CGROUP BUNDLE PACKAGES.
# service.py runs it. The system has this machine's /usr, read-only, and none of its services, devices or settings.
set -euo pipefail
root=$1 opt=$2 cgroup=$3 bundle=$4 packages=$5

if [ $$ != 1 ]; then
  echo $$ > "$cgroup/cgroup.procs"
  exec unshare --mount --pid --ipc --uts --cgroup --fork --kill-child bash "$0" "$@"
fi

mount -t tmpfs -o mode=755 root "$root"
cd "$root"
mkdir -p usr opt bundle packages proc sys dev/{pts,shm} run root home etc/systemd/system var/{lib,log} old
mkdir -m 1777 tmp var/tmp
for link in bin sbin lib lib64; do ln -s "usr/$link" "$link"; done
mount --bind -o ro /usr usr
mount --bind "$opt" opt
mount --bind -o ro "$bundle" bundle
mount --bind -o ro "$packages" packages
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 run run
mount -t tmpfs -o mode=755 dev dev
for device in null zero full random urandom; do cp -a "/dev/$device" dev; done
cp -a /etc/{alternatives,os-release,ld.so.cache} etc
echo 'root:x:0:0::/root:/bin/sh' > etc/passwd
printf 'root:x:0:\ndialout:x:20:\n' > etc/group

units=etc/systemd/system
cp usr/lib/systemd/system/{{sysinit,basic,multi-user,sockets,shutdown}.target,systemd-journald{.service,.socket}} $units
mkdir $units/sysinit.target.wants
ln -s ../systemd-journald.service $units/sysinit.target.wants

pivot_root . old
umount --lazy /old
mount --make-rshared /
exec env -i container=akooc SYSTEMD_UNIT_PATH=/$units SYSTEMD_GENERATOR_PATH=/home \
  /usr/bin/setpriv --bounding-set=-sys_module,-sys_time,-sys_rawio,-sys_boot,-syslog,-audit_control,-net_admin \
  /usr/lib/systemd/systemd --unit=multi-user.target
