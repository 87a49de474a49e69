"""Tables of signals: text in any layout, LabVIEW's files, and MDF."""
