"""The OCPP side of a gateway, for 1.6J and 2.0.1."""
