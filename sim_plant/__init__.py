"""The physics of a water network: engines, actuators and sensors."""
