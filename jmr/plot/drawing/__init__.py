"""The pictures of a report, as SVG. Loading matplotlib alone would take longer than a small fit."""
