"""The commands of the neighbouring models. They import no model until they run."""
