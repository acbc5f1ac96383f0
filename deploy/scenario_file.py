"""The path under which `load_setup` was released."""

from fleetvpp.inputs.scenario_file import load_setup

__all__ = ["load_setup"]
