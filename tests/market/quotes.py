"""Two surfaces: a real one, and a smooth one that is free of arbitrage."""

import json

import numpy as np

from tests.support import ROOT

DAX_FILE = ROOT / "examples/dax.json"
_DAX = json.loads(DAX_FILE.read_text())
DAX = {name: _DAX[name] for name in ("spot", "rate", "strikes")}
DAX |= {"expiries": _DAX["times"], "implied_vols": _DAX["vols"]}
VARIANCE = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.7}


def ssvi(expiries, strikes, spot=100, vol=0.2):
    """Gatheral and Jacquier's surface."""
    times = np.array(expiries)[:, None]
    total = vol**2 * times
    x = (np.log(np.array(strikes) / spot) - 0.03 * times) / np.sqrt(total * (1 + total))
    vols = vol * np.sqrt((1 - 0.6 * x + np.sqrt((x - 0.6) ** 2 + 0.64)) / 2)
    return {"expiries": list(expiries), "strikes": list(strikes), "implied_vols": vols.tolist()}


SMOOTH = {"spot": 100, "rate": 0.03, **ssvi([0.1, 0.25, 0.5, 1, 2], range(80, 121, 5))}


def forward_and_discount(market, expiry):
    def discount(time):
        knots = np.array(
            market["rate"] if isinstance(market["rate"], list) else [[9, market["rate"]]]
        )
        starts = np.append(0, knots[:-1, 0])
        return np.exp(-(np.clip(time, starts, knots[:, 0]) - starts) @ knots[:, 1])

    value = market["spot"]
    events = [(t, cash, 0) for t, cash in market.get("dividends", [])]
    for time, cash, share in sorted(
        events + [(t, 0, s) for t, s in market.get("proportional_dividends", [])]
    ):
        value = value * (1 - share) - cash * discount(time) if time <= expiry else value
    return value / discount(expiry), discount(expiry)
