"""What an operator watches: metrics, health, and checks of served answers."""
