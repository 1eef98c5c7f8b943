"""The agents. Each one is a control law, its links and a watchdog."""
