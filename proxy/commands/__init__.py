"""What answering any command needs: arguments, rights, calls to mongod and cursors."""
