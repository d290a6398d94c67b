"""Nagtegaal 2018: multi-component relaxometry."""
