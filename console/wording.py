"""Small turns of phrase."""

from datetime import date, datetime


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def sentence(clause: str) -> str:
    """A first word that may be someone's id keeps its case."""
    first = clause.partition(" ")[0]
    text = clause[:1].upper() + clause[1:] if first.isalpha() else clause
    return text if text.endswith(".") else f"{text}."


def dated(day: date) -> str:
    return f"{day.day} {day:%b %Y}"


def clock_time(local: datetime, today: date) -> str:
    return f"{local:%H:%M}" if local.date() == today else f"{local:%H:%M} on {local.day} {local:%b}"
