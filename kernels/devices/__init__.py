"""The device interface, the choice of devices, and the test that each must pass."""
