"""HomogeneityTest, the recommended test."""
