// Package nodesim is the simulation of whole nodes, which is all in its tests. Each node is a real
// abci.App, with its mempool, its executor, its dispersal and its stores. The clock, the network, the disks
// and CometBFT are simulated. docs/testing.md says what it does and checks.
package nodesim
