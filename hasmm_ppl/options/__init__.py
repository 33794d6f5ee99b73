"""The lists of options. They import no numerical code, so the commands can show help at once."""
