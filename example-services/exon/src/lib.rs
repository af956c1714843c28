//! Exon as an Amorphos service protocol.
