"""Speed, as ratios to peers in one run at equal accuracy. Run `python -m benchmarks` from the checkout."""
