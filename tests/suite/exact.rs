//! Linear Gaussian models of every kind, against exact values and dense algebra.

mod starts;
