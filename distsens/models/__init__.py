"""The models that a job can ask for, and their builders."""
