"""Scenarios of one live site with a feed."""

import tomllib

from fleetvpp.protocol.scenario import Scenario

TOKEN = "s3cret/t0ken+xyz"
ROOF = "latitude = 52\nlongitude = 4.5\nplanes = [{peak_kw = 10, tilt_degrees = 30}]"
KEYS = {
    "entsoe": 'price_zone = "BE"\ntoken_variable = "FEED_TOKEN"',
    "energy-charts": 'price_zone = "DE-LU"',
    "awattar": 'price_zone = "AT"',
    "energi-data-service": 'price_zone = "DK1"',
    "octopus": 'product = "AGILE-24-10-01"\nregion = "C"',
    "tibber": 'token_variable = "FEED_TOKEN"',
    "forecast-solar": ROOF,
    "open-meteo": ROOF,
    "file": 'file = "live/prices.csv"',
    "mqtt": 'topic = "home/prices"',
}


def fed_text(source, url=None, keys=None, tariff=""):
    currency = 'currency = "GBP"' if source == "octopus" and "currency" not in tariff else ""
    return f"""
        version = 1
        name = "fed"
        timezone = "Europe/Berlin"
        start = 2026-01-01
        clock = "wall"
        market.party = "none"
        simulator.enabled = {str(source in ("forecast-solar", "open-meteo")).lower()}

        [sbvpp.site]
        limit_kw = 22

        [sbvpp.site.tariff]
        day_ahead = true
        {currency}
        {tariff}

        [feed.news]
        source = "{source}"
        sites = ["site"]
        {f'url = "{url}"' if url else ""}
        {KEYS[source] if keys is None else keys}
        """


def fed_scenario(*arguments, **options):
    return Scenario.model_validate(tomllib.loads(fed_text(*arguments, **options)))
