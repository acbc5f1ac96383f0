"""Hosts a role: durable state, guaranteed delivery, and wall or simulated time.

A role's author needs only `role`. `host` joins the rest, which a message passes in this order:

    transport, mqtt   carry bytes, and may lose, repeat or reorder them
    reception         sorts what arrives: a refusal, an acknowledgement, or a letter for the inbox
      admission       says whether it is a message to be heard
    inbox             holds the letters, in each sender's order and without repeats
    pacing            says when the next turn is, and which letters it takes
    durable           takes the turn, and stores it with its output in one transaction
      links           numbers and seals that output
      store           is the SQLite file
    courier           publishes the output until it is acknowledged

Beside that path, `resync` brings two agents' counts back in step after one has lost its state, `parents`
notices a silent level above, and `health` counts. `clock` is no part of a host: it is the role that calls
the rounds of simulated time.
"""
