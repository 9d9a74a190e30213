"""Networks: a case's tables, its sources, its power flow, and its reduction to the sources."""
