"""How many forests are grown in one array, quickly. Nothing here changes a draw."""
