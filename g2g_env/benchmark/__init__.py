"""Rollouts, screening, results, scores, reports and studies."""
