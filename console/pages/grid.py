"""The plant's load against its restrictions, and each site's against its share."""

from datetime import date

from fleetvpp.console.drawing.charts import PALETTE, Series, Values, chart
from fleetvpp.console.drawing.markup import Html, card, number, table, tag
from fleetvpp.console.pages import parts
from fleetvpp.console.pages.frame import page
from fleetvpp.console.views.moment import Moment
from fleetvpp.console.views.power import GridDay, SitePower, grid_day

SITES_A_PAGE = 12
# A replayed log has no connection to speak of, and states one above this.
BOUNDLESS_KW = 1e8


def _summed(sites: list[SitePower]) -> Values:
    steps = zip(*(site.metered_kw for site in sites), strict=True)
    return [None if None in step else sum(kw or 0.0 for kw in step) for step in steps]


def load_chart(moment: Moment, grid: GridDay, has_now: bool = True) -> Html:
    companies, most = [site for site in grid.sites if not site.is_public], len(PALETTE) - 2
    groups = {site.name: [site] for site in companies[:most]}
    groups |= {"Other companies": companies[most:], "Public plugs": [s for s in grid.sites if s.is_public]}
    drawn = [(label, sites) for label, sites in groups.items() if sites]
    series = [Series(label, _summed(sites), PALETTE[i], "area") for i, (label, sites) in enumerate(drawn)]
    series.append(Series("Restriction", grid.restriction_kw, "red"))
    return chart(
        "Metered load by site",
        "kW",
        parts.day_axis(moment, grid.day),
        series,
        mark=parts.now_mark(moment) if has_now else None,
    )


def site_chart(moment: Moment, day: date, site: SitePower, planned_kw: Values = ()) -> Html:
    series = [
        Series("Metered", site.metered_kw, "teal", "area"),
        Series("Planned", planned_kw, "teal", "dashed"),
        Series("Share of a restriction", site.share_kw, "red"),
    ]
    # A connection far above the load would flatten everything else.
    peak_kw = max((kw for each in series for kw in each.values if kw), default=site.capacity_kw)
    if site.capacity_kw <= 2.5 * peak_kw and site.capacity_kw < BOUNDLESS_KW:
        series.append(Series("Connection", [site.capacity_kw] * len(site.metered_kw), "grey", "dashed"))
    axis = parts.day_axis(moment, day)
    return chart(f"Load at {site.name}", "kW", axis, series, height=130, mark=parts.now_mark(moment))


def _load_now(moment: Moment, site: SitePower) -> str:
    load = f"{number(moment.site_kw[site.name], 1, 'kW')} now"
    connection = number(site.capacity_kw, 0, "kW")
    return f"{load}, of a {connection} connection" if site.capacity_kw < BOUNDLESS_KW else load


def grid_page(moment: Moment, day: date | None, offset: int) -> Html:
    grid = grid_day(moment, day)
    rows = [
        (
            cap.restriction_id,
            number(cap.limit_kw, 1),
            parts.when(moment, cap.start),
            parts.when(moment, cap.end),
            parts.pill("over" if cap.is_over else "in force" if cap.start <= moment.now else "announced"),
            None if cap.is_over else parts.action(moment, "lift", "Lift", restriction_id=cap.restriction_id),
        )
        for cap in grid.restrictions
    ]
    impose = parts.action(
        moment,
        "restrict",
        "Impose",
        parts.field("Limit, kW", "limit_kw", "number", min=0, step="any", required=True),
        parts.field("Hours", "hours", "number", min=0.25, step=0.25, value=2, required=True),
        parts.time_field(moment, "From (optional)", "start", required=False),
    )
    sites = [
        card(
            f"Public plugs on {site.name}" if site.is_public else site.name,
            site_chart(moment, grid.day, site),
            note=_load_now(moment, site),
        )
        for site in grid.sites[offset : offset + SITES_A_PAGE]
    ]
    return page(
        moment,
        "Grid",
        "/grid",
        parts.heading("Grid", parts.day_picker(moment, "/grid", grid.day)),
        card(
            "Load and limits",
            load_chart(moment, grid),
            note="The mean of each quarter-hour, from the meters.",
        ),
        card(
            "Restrictions",
            table(
                ("Restriction", "#Limit, kW", "From", "To", "State", "Action"), rows, "None has been imposed."
            ),
            impose or parts.obstacle_note(moment),
            note="A restriction caps the whole plant, and the EVPP shares it among the sites.",
        )
        if moment.scenario.dvpp
        else None,
        tag("div.columns", sites),
        parts.pager("/grid", len(grid.sites), offset, SITES_A_PAGE, day=day),
    )
