"""The SBVPP: one company. It plans a depot's routes, or lets the market time its sessions."""
