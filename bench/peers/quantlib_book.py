"""`python -m bench.peers.quantlib_book BOOK OUTPUT` prices a CSV of Europeans row by row.

It is written for speed: one process and one engine serve every row, through their quotes.
"""

import csv
import sys

import QuantLib as ql


def main(book: str, output: str) -> None:
    today = ql.Settings.instance().evaluationDate = ql.Date(4, 1, 2027)
    days, (spot, rate, vol) = ql.Actual365Fixed(), (ql.SimpleQuote(1.0) for _ in range(3))
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(spot),
        ql.YieldTermStructureHandle(ql.FlatForward(today, ql.QuoteHandle(rate), days)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), ql.QuoteHandle(vol), days)
        ),
    )
    engine, exercise = ql.AnalyticEuropeanEngine(process), ql.EuropeanExercise(today + 365)
    with open(book, newline="") as source, open(output, "w", newline="") as target:
        writer = csv.writer(target)
        writer.writerow(["id", "price"])
        for row in csv.DictReader(source):
            # QuantLib's dates are whole days, so each trade is scaled to expire in one year.
            years = float(row["expiry"])
            spot.setValue(float(row["spot"]))
            rate.setValue(float(row["rate"]) * years)
            vol.setValue(float(row["vol"]) * years**0.5)
            side = ql.Option.Call if row["type"] == "call" else ql.Option.Put
            option = ql.VanillaOption(ql.PlainVanillaPayoff(side, float(row["strike"])), exercise)
            option.setPricingEngine(engine)
            writer.writerow([row["id"], option.NPV()])


if __name__ == "__main__":
    main(*sys.argv[1:])
