// Package prefetch asks for memory ahead of its use, so that other work hides the wait.
package prefetch
