"""The models of Kleikamp and Renelt, which seek the final time adjoint in a basis."""
