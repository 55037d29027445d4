"""Data that no one process holds: a folder of Parquet files, dealt by unit into shards."""
