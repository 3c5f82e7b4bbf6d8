"""What a user states, validated once. Private: import the names from `fastserd`."""
