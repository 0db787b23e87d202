"""The driver: ingest, solvers, inference, execution and studies."""
