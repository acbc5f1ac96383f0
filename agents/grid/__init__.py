"""The levels above the companies: distributor (DVPP), retailer (RVPP) and system (EVPP)."""
