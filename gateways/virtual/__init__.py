"""A virtual OCPP charger with a car, for trying a set-up without hardware."""
