"""A site's bill from summary.json, in the words and rows that the terminal and the report share."""

from collections.abc import Iterator

from fleetvpp.protocol.base import Model

NOTICEABLE_SHORT_KWH = 0.5

Rows = list[list[str]]  # The first has the headings.


class BillFigures(Model):
    total: float
    energy_cost: float
    export_revenue: float
    peak_cost: float
    peak_kw: float
    imported_kwh: float
    exported_kwh: float
    solar_to_cars_kwh: float
    short_kwh: float


class SweptLimit(Model):
    limit_kw: float
    balancer: BillFigures
    hindsight: BillFigures


class Sweep(Model):
    smallest_kw: dict[str, int]
    limits: list[SweptLimit]

    def verdict(self) -> str:
        return (
            f"The smallest connection that serves everyone is {self.smallest_kw['balancer']:,} kW for a plain"
            f" load balancer, and {self.smallest_kw['hindsight']:,} kW for a scheduler that knows every"
            " arrival beforehand. Neither is the site's own scheduler: to try that, replay with --limit-kw."
        )

    def rows(self) -> Rows:
        rows = [["Limit, kW", "Balancer's bill", "Its short kWh", "Least bill", "Its short kWh"]]
        for row in self.limits:
            bills = (row.balancer, row.hindsight)
            cells = [text for bill in bills for text in (f"{bill.total:,.2f}", f"{bill.short_kwh:,.1f}")]
            rows.append([f"{row.limit_kw:,.0f}", *cells])
        return rows


class ComparedBill(Model):
    currency: str
    limit_kw: float
    run: BillFigures
    no_cars: BillFigures
    balancer: BillFigures | None = None
    hindsight: BillFigures | None = None
    sweep: Sweep | None = None
    notes: list[str] = []

    def money(self, amount: float) -> str:
        return f"{round(amount, 2) + 0.0:,.2f} {self.currency}"

    def verdict(self) -> Iterator[str]:
        paid = f"The bill is {self.money(self.run.total)}"
        if self.balancer is None:
            yield f"{paid}."
            return
        yield f"{paid}: {self._beside(self.run, self.balancer)} than with a plain load balancer."
        if self.hindsight:
            yield f"With hindsight it could have been {self._beside(self.hindsight, self.balancer)}."
        if abs(self.run.short_kwh - self.balancer.short_kwh) >= NOTICEABLE_SHORT_KWH:
            yield "The two left drivers short by different amounts, and no bill has a price for that energy."

    def _beside(self, bill: BillFigures, other: BillFigures) -> str:
        saving = round(other.total - bill.total, 2)
        return f"{self.money(abs(saving))} {'less' if saving >= 0 else 'more'}"

    def rows(self) -> Rows:
        named = {"As run": self.run, "Load balancer": self.balancer, "Hindsight": self.hindsight}
        if self.no_cars.imported_kwh or self.no_cars.exported_kwh:
            named["Without cars"] = self.no_cars
        bills = {name: bill for name, bill in named.items() if bill}
        has_solar = self.no_cars.exported_kwh > 0
        items = [
            (f"Energy, {self.currency}", "energy_cost", ",.2f", True),
            (f"Peak charge, {self.currency}", "peak_cost", ",.2f", any(b.peak_cost for b in bills.values())),
            (f"Less export, {self.currency}", "export_revenue", ",.2f", has_solar),
            (f"In all, {self.currency}", "total", ",.2f", True),
            ("Peak, kW", "peak_kw", ",.1f", True),
            ("Imported, kWh", "imported_kwh", ",.0f", True),
            ("Exported, kWh", "exported_kwh", ",.0f", has_solar),
            ("Solar surplus into cars, kWh", "solar_to_cars_kwh", ",.0f", has_solar),
            ("Drivers left short, kWh", "short_kwh", ",.1f", True),
        ]
        rows = [["", *bills]]
        for label, key, style, is_shown in items:
            if is_shown:
                rows.append([label, *(format(getattr(bill, key) + 0.0, style) for bill in bills.values())])
        return rows
