"""The economics of one market: choice models, conduct, and what meets the moments."""
