"""The message bus: messages, topics, transports, faults and brokers."""
