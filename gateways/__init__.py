"""Real chargers: the gateway that guards their sites, and the protocols that reach them.

`host` runs the sockets (ocpp, mqtt_*) beside the `role`, which has no I/O; the `switchboard` lies between.
A report goes through `intake` and `draw` into a `charger`'s memory. Then its `site` is steered: `appraisal`
sums each charger up, `sharing` sets the targets, and `ordering` moves towards them safely.
"""
