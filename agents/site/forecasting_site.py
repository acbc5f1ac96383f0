"""A market site under a price-maker: it also tells the aggregator what flexibility to expect."""

from fleetvpp.agents.site.flexibility_memory import FlexibilityMemory
from fleetvpp.agents.site.live_site import LiveSite, LiveSiteState
from fleetvpp.agents.site.market_site import FORECAST_EVERY, MarketSite, MarketSiteState
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import AGGREGATOR


class ForecastingState(MarketSiteState):
    memory: FlexibilityMemory = FlexibilityMemory()


class ForecastingSite(MarketSite):
    state: ForecastingState
    _state_type: type[ForecastingState] = ForecastingState

    def __init__(self, name: str, scenario: Scenario) -> None:
        super().__init__(name, scenario)
        self.state = self._state_type(wake_at=self.state.wake_at)
        self._history_from = scenario.history_from

    def _send_forecast(self) -> None:
        super()._send_forecast()
        config, guesses = self._config, self._config.departures == "learned" or isinstance(self, LiveSite)
        forecast = self.state.memory.expected_flexibility(
            self.now, self._history_from, self._zone, config, guesses
        )
        self.send(AGGREGATOR, forecast)
        self.wake_by(self.now + FORECAST_EVERY)

    def wake(self) -> None:
        super().wake()
        if self.state.forecast_at:
            self.wake_by(self.state.forecast_at + FORECAST_EVERY)


class ForecastingLiveState(ForecastingState, LiveSiteState):
    pass


class ForecastingLiveSite(ForecastingSite, LiveSite):
    state: ForecastingLiveState
    _state_type = ForecastingLiveState
