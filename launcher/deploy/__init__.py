"""Deployments: Docker Compose, Docker Swarm, and roles started by hand."""
