"""DPsim, an open simulator of electromagnetic transients, as the plant.

- An inverter is `SSN_GFM`: a virtual synchronous machine with an LC filter, and loops for its voltage and current. It
  has no current limit. The filter and the current loop are those of DPsim's own example, in per unit. The voltage loop
  is stiffer and feeds less current forward, since with the example's gains two inverters in parallel diverge.
- A load is a resistor on each phase, beside a balanced branch with X/R = 4 that draws all of its Q.
- Every star point is earthed, the phases have no mutual impedance, and a transformer shifts no angle.
- The bench sees positive-sequence phasors over the last half cycle, which delays them by a quarter of a cycle. So it
  judges no single phase. `plant.csv` has each load's `unbalance_pct`: negative over positive sequence voltage, to
  within 0.1 for each 0.1 Hz off nominal.
- At the default 2,400 steps a second, the inverters' voltages are 0.4 % too high at 50 Hz, and 0.6 % at 60 Hz. Twice
  as many steps leave a quarter of that.
"""
