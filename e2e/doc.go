// Package e2e tests the carom binary from outside, between real Linux hosts in network namespaces.
// Each folder is a suite with one subject, and internal/harness has what they share.
package e2e
