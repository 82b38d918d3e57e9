"""Load and PV power over time, from CSV files.

`akooc-hil inspect` shows how each profile was read.

A column may hold:

- Power, in W to GW. Without a unit it is in kW, if the file names no other unit anywhere, and the heading is the name
  of the load or PV, or ends in a word for power such as `P`, `power`, `load` or `demand`. Any other word may be a unit,
  so the message asks for the `scale`.
- Energy for each interval, in Wh to GWh or J to GJ. The interval's mean power stands at the row's time. Intervals must
  be even, apart from missing rows.
- A meter's counter, in the same units. The mean power between two readings stands midway between them. With `kind =
  "counter"`, a restart is bridged.

The unit may stand in the heading, a row of units, a legend, a `Unit` column or a title such as `Unit: W`. A column in
kVA, A, % or W/m² needs a `scale`. So does `Building W`, whose W may be a name; `Power W` and `building_w` are watts.
The message asks for the `scale` or the `kind` where the column has no unit and the file names one elsewhere, where a
title gives it another unit than its heading, and where the file states a factor, such as `Meter multiplier: 40`.

Energy is a counter if it never falls and is named as one, as `Meter reading` and `Total yield` are. It is energy for
each interval if it rises at most three times as often as it falls. Otherwise the message asks for the `kind`.

Times are read like this:

- The column: The one headed `time`, or else the first. If that has neither dates nor a time's heading, or only numbers
  the rows, it is the one column of dates. Otherwise the message asks for the `time_column`.
- The order: Oldest first, or newest first.
- Numbers: The heading's unit, from `ns` to `d`. Without one: Unix time in s, ms, µs or ns, .NET ticks, or else seconds.
  The message asks for the `time_unit` where they also fit a meter's log in hours, minutes, days or `hhmm`, as 0 to 23
  does, or a year of rows.
- `Date` with `Time` or `Hour`; `Month`, `Day` and `Hour`, with or without `Year` and `Minute`: One time.
- Dates without a year: A year with a leap day only if the file has one, running on past 31 December.
- An hour that is repeated or missing, in times without a zone: A change of the clocks, if it is early on a Sunday when
  Europe, North America or Australasia changes them. Otherwise a repeat is refused, and a gap is bridged.

These exports are read, with this `column`:

- HOMER: `AC Primary Load`.
- PVWatts, hourly: `AC System Output (W)`.
- PVGIS, hourly: `P`.
- EnergyPlus: `Electricity:Facility [J](Hourly)`. Leave the design days out.
- SMA Sunny Explorer: `Power` or `Total yield`. With several inverters, add the serial number: `Power 2100070361`.

The tests use files written in these layouts, not exports made by the tools.
"""
