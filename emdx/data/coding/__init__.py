"""From a user's labels and numbers to coded results, and the advice for those that cannot be read."""
