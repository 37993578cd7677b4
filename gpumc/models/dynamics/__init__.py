"""The equity models. Each says only how one driftless asset takes a step."""
