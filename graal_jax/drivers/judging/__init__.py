"""The best point, progress, and when and why a solve ends. These rules are heuristics of ours."""
