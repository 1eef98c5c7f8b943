"""What a water network is: components, units, graph, zones and R."""
