// Package e2e tests the carom binary from outside, between real Linux hosts in
// network namespaces. It has no code but tests.
package e2e
