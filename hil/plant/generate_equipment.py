"""Fits a random microgrid with real equipment.

`generate` and `fair_plants` take `equipment=True`, for the same networks in the phasor model with real equipment.
`fair_plants` then gives 2 to 12 DERs. It also asks for 5 % damping of every mode, for diesel sets between their minimum
load and 90 %, and for no trip.

- Inverters: Of one make, or of up to three. Half are REGFM_A1, a quarter REGFM_B1 with H of 0.3 to 3 s, and the rest
  plain. All have frequency droop.
- Their setpoints: A delay of 20 to 300 ms and up to two lags, the longer of 0.05 to 0.8 s. Ramps of 10 to 200 %/s in 30
  %. Steps of 0.1 or 1 %, or of 0.01 Hz, in a third each.
- Their readings: Renewed every 0.1 to 1.3 s in half.
- Batteries: On three inverters in four: 20 minutes to 4 hours, 7 to 94 % full.
- PMUs: A third M class, the rest P. 10 to 120 frames a second, noise of 0.002 to 0.1 %, ratio errors within 0.2, 0.5 or
  1 %.
- A diesel set: In half, at 25 to 100 % of the inverters' rating. H of 0.35 to 2.3 s, and DEGOV. 30 % are isochronous,
  within 0.05 Hz of nominal. Half have an integrating regulator.
- PV: In half, at 10 to 50 %, with frequency-watt and ride-through. Half have volt-var.
- A motor, a grid: In 30 % each, stopped and open.
"""

from hil.plant.draws import Draw, Tables, short

FRAMES_PER_S = {50: (10, 25, 50, 50, 100), 60: (10, 30, 60, 60, 120)}


def equipped(draw: Draw, ideal: Tables) -> Tables:
    """The same network and ratings. In half of the plants all inverters are of one make."""
    tables = {key: value for key, value in ideal.items() if key not in ("pv", "diesel")}
    tables |= {"name": ideal["name"].replace("generated", "equipped"), "fidelity": "phasor"}
    ders, total_kva = ideal["inverter"], sum(der["rating_kva"] for der in ideal["inverter"])
    buses = [bus["name"] for bus in ideal["bus"]]
    makes = [_make(draw) for _ in range(draw.pick(1, min(len(ders), 3)))]
    own = {der["name"]: makes[k % len(makes)] for k, der in enumerate(ders)}
    droop = {"frequency_pct": draw.log(0.5, 4), "voltage_pct": draw.log(2, 10)}
    tables["inverter"] = [_inverter(draw, der, droop, own[der["name"]][0]) for der in ders]
    tables["inverters"] = {"der": {name: dict(response) for name, (_, response) in own.items()}}
    tables["pmus"] = _pmus(draw, list(own), ideal["nominal_hz"])
    if draw.chance(0.5):
        tables["diesel"] = [_diesel(draw, draw.pick(*ders)["bus"], total_kva, ideal["nominal_hz"])]
    if draw.chance(0.5):
        tables["pv"] = [_pv(draw, draw.pick(*buses), total_kva)]
    # The loads grow by most of what the other sources give, so that the inverters are left with their own share.
    others_kw = sum(unit["p_kw"] for table in ("diesel", "pv") for unit in tables.get(table, ()))
    growth = 1 + draw.between(0.5, 1) * others_kw / sum(load["p_kw"] for load in ideal["load"])
    tables["load"] = [load | {key: short(growth * load[key]) for key in ("p_kw", "q_kvar")} for load in ideal["load"]]
    if draw.chance(0.3):
        motor = {"start_current_pu": short(draw.between(4.6, 7)), "run_up_s": short(draw.log(0.5, 3))}
        power = draw.power(total_kva * draw.between(0.02, 0.06))
        tables["load"].append({"name": "motor", "bus": draw.pick(*buses), "motor": motor, **power})
    if draw.chance(0.3):
        kva = short(total_kva * draw.log(5, 30))
        tables["grid"] = [{"name": "grid", "bus": buses[0], "short_circuit_kva": kva, "sync_check": {}}]
    return tables


def _make(draw: Draw) -> tuple[Tables, Tables]:
    """What inverters of one make share: the keys of their model, and how they follow a setpoint."""
    model: Tables = {}
    if kind := draw.pick("", "regfm_a1", "regfm_a1", "regfm_b1"):
        loop = {"x_pct": short(draw.between(10, 18)), "voltage_ki": short(draw.log(3, 10))}
        machine = {"inertia_s": short(draw.log(0.3, 3))} if kind == "regfm_b1" else {}
        model = {kind: loop | machine, "coupling": {"r_pct": 1.0, "x_pct": short(draw.between(4, 7))}}
    lags_s = [short(draw.log(0.05, 0.8)), short(draw.log(0.02, 0.2))]
    response: Tables = {"delay_s": short(draw.log(0.02, 0.3)), "lags_s": lags_s[: draw.pick(0, 1, 1, 2)]}
    for key, probability, low, high in (("ramp_pct_per_s", 0.3, 10, 200), ("refresh_s", 0.5, 0.1, 1.3)):
        if draw.chance(probability):
            response[key] = short(draw.log(low, high))
    steps: tuple[Tables, ...] = (
        {},
        {"step_pct": draw.pick(0.1, 1.0)},
        {"profile": "example-frequency-voltage", "step_hz": 0.01},
    )
    return model, response | draw.pick(*steps)


def _inverter(draw: Draw, ideal: Tables, droop: Tables, model: Tables) -> Tables:
    der = {key: ideal[key] for key in ("name", "bus", "rating_kva", "coupling")}
    der |= {key: dict(table) for key, table in model.items()}
    der["droop"] = {key: short(pct * draw.log(0.8, 1.25)) for key, pct in droop.items()}
    if draw.chance(0.75):
        energy_kwh = short(der["rating_kva"] * draw.log(0.33, 4))
        der["battery"] = {"energy_kwh": energy_kwh, "soc_pct": short(draw.between(7, 94))}
    return der


def _pmus(draw: Draw, names: list[str], nominal_hz: int) -> Tables:
    error_pct = draw.pick(0.2, 0.5, 1.0)  # the instrument transformers' class

    def wiring() -> Tables:
        ratios = {f"{of}_ratio": round(1 + draw.between(-1, 1) * error_pct / 100, 5) for of in ("voltage", "current")}
        return ratios | {f"{of}_shift_deg": short(draw.between(-0.6, 0.6) * error_pct) for of in ("voltage", "current")}

    return {
        "filter": draw.pick("P", "P", "M"),
        "frames_per_s": draw.pick(*FRAMES_PER_S[nominal_hz]),
        "noise": short(draw.log(2e-5, 1e-3)),
        "der": {name: {"wiring": wiring()} for name in names},
    }


def _diesel(draw: Draw, bus: str, total_kva: float, nominal_hz: int) -> Tables:
    rating = short(total_kva * draw.log(0.25, 1))
    diesel = {"name": "diesel", "bus": bus, "rating_kva": rating, "p_kw": short(rating * draw.between(0.35, 0.6))}
    diesel |= {"inertia_s": short(draw.log(0.35, 2.3)), "droop_pct": short(draw.between(3, 5)), "reverse_power": {}}
    diesel |= {"degov": {"gain": short(draw.log(5, 20)), "dead_time_s": short(draw.between(0.01, 0.04))}}
    if draw.chance(0.3):
        diesel |= {"droop_pct": 0, "frequency_hz": round(nominal_hz + draw.between(-0.05, 0.05), 3)}
    if draw.chance(0.5):
        diesel |= {"regulator_ki": short(draw.log(2, 10)), "voltage_droop_pct": draw.pick(0, 3, 5)}
    return diesel


def _pv(draw: Draw, bus: str, total_kva: float) -> Tables:
    rating = short(total_kva * draw.between(0.1, 0.5))
    pv = {"name": "pv", "bus": bus, "rating_kva": rating, "p_kw": short(rating * draw.between(0.3, 0.9))}
    return pv | {"frequency_watt": {}, "ride_through": {}} | ({"volt_var": {}} if draw.chance(0.5) else {})
