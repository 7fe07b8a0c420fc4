"""Tables: text, sheets and Parquet. `parsing` makes one, and `layouts` finds its snapshots."""
