"""The hierarchy, and each prioritiser's fitness curve."""

from fleetvpp.console.drawing.axes import count_axis
from fleetvpp.console.drawing.charts import PALETTE, Series, chart
from fleetvpp.console.drawing.markup import Html, card, number, tag
from fleetvpp.console.pages.frame import page
from fleetvpp.console.pages.parts import heading, pill, when
from fleetvpp.console.views.agents import AgentView, agents
from fleetvpp.console.views.moment import Moment
from fleetvpp.console.wording import counted
from fleetvpp.protocol.scenario.names import EVPP

DUTIES = {
    "evpp": "EVPP: shares out the grid's restrictions",
    "dvpp": "DVPP: feeders and public plugs",
    "rvpp": "RVPP: contracts and tariffs",
    "sbvpp": "SBVPP: a company's vehicles and chargers",
    "aggregator": "Trades, and times the sessions",
    "gateway": "Speaks to real chargers",
    "feed": "Fetches prices or a solar forecast",
    "simulator": "Plays vehicles, chargers and the market",
    "recorder": "Records every message",
    "member": "A simulated member of the community",
    "community": "Clears and settles the local market",
}
FEWEST_GENERATIONS = 10
ALGORITHMS = {"ga": "GA", "gaec": "GAEC", "pso": "PSO", "habc": "h-ABC", "abc": "ABC"}


def agents_page(moment: Moment) -> Html:
    views = agents(moment)

    def branch(agent: AgentView) -> Html:
        below = [branch(other) for other in views if other.parent == agent.name]
        return tag("li", _agent(moment, agent), tag("ul", below) if below else None)

    tops = [agent for agent in views if agent.parent is None]
    # Without a distributor there is no EVPP, and the companies stand at the top.
    heads = [agent for agent in tops if agent.name == EVPP or agent.role == "sbvpp"]
    curves = [_curves(moment, agent) for agent in views if agent.searches]
    return page(
        moment,
        "Agents",
        "/agents",
        heading("Agents"),
        card("The hierarchy", tag("ul.tree", (branch(agent) for agent in heads))),
        card("Beside it", tag("ul.tree", (branch(agent) for agent in tops if agent not in heads))),
        tag("div.columns", curves or card("Fitness", tag("p.empty", "No prioritiser has searched yet."))),
    )


def _agent(moment: Moment, agent: AgentView) -> Html:
    facts = {
        f"silent since {when(moment, agent.silent_since)}": agent.silent_since,
        str(agent.fault): agent.fault,
        f"last turn {when(moment, agent.last_turn)}": agent.last_turn,
        f"{counted(agent.turns, 'turn')}, the longest {number(agent.longest_turn_s, 2, 's')}": agent.turns,
        counted(agent.restarts, "restart"): agent.restarts,
        f"{counted(agent.set_aside, 'message')} set aside": agent.set_aside,
    }
    algorithm = agent.algorithm and tag("span.pill.calm", ALGORITHMS.get(agent.algorithm, agent.algorithm))
    return tag(
        "div.agent",
        tag("p", tag("b", agent.name), " ", algorithm, tag("span.note", DUTIES.get(agent.role, agent.role))),
        tag("p.note", " · ".join(text for text, applies in facts.items() if applies)),
        pill(agent.health),
    )


def _curves(moment: Moment, agent: AgentView) -> Html:
    curves, latest = [search.best_fitness for search in agent.searches], agent.searches[0]
    generations = max(FEWEST_GENERATIONS, *(len(curve) - 1 for curve in curves))
    series = [
        Series(
            f"{when(moment, search.time)}, {counted(search.requests, 'request')}:"
            f" {search.best_fitness[-1]:.3f}",
            [*search.best_fitness, *[None] * (generations + 1 - len(search.best_fitness))],
            colour,
            "curve",
        )
        for search, colour in zip(agent.searches, PALETTE, strict=False)
    ]
    note = f"{ALGORITHMS[latest.algorithm]} orders {latest.decision}."
    if all(len(curve) == 1 for curve in curves):
        note += " Its first generation was good enough, so the curve is one point."
    axis, rises = count_axis(0, generations, "Generation"), any(c[-1] - c[0] > 1e-3 for c in curves)
    drawing = chart(
        f"The searches of {agent.name}", "best fitness", axis, series, height=110, from_zero=not rises
    )
    return card(f"Fitness at {agent.name}", drawing, note=note)
