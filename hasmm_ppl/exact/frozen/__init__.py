"""The likelihood and its gradient on meshes that are chosen once. Start at `route`."""
