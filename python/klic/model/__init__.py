"""All that one fit needs: options, moments, the solution, type tests and doubts."""
