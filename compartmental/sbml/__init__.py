"""SBML in and out, through libSBML. A file is imported by writing it in the model language."""
