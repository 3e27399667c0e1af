"""The five algorithms of Kleikamp and Renelt (arXiv:2408.15900), and what they share."""
