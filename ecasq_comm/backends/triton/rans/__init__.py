"""Stage 4 with rANS: tables and their prices, the plan, the coder, the writer and the reader."""
