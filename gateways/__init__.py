"""Real chargers: the gateway that guards their sites, and the protocols that reach them.

`host` runs the sockets (`ocpp`, `mqtt`) beside the `role`, which has no I/O; the `switchboard` lies between.
A report changes what is known of its charger (`chargers`). Then its site is steered (`steering`).
"""
