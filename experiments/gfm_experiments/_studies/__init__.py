"""Questions about one converter or network: an episode, clearing times, sweeps, domains."""
