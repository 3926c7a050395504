package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"carom/control/internal/config"
	"carom/internal/text/textfile"
)

// unconfirmed is stored beside the socket from a reload on trial until one is confirmed, or needs no confirming.
// It keeps a restart from running the files that were on trial.
type unconfirmed struct {
	// Tried is the digest of those files.
	Tried string `json:"tried"`
	// Earlier is what the router ran before them.
	Earlier config.Texts `json:"earlier"`
}

const maxUnconfirmedSize = 256 << 20

func (r *router) unconfirmedPath() string { return r.env.Socket + ".unconfirmed" }

// storeUnconfirmed replaces the stored record, or removes it if u is nil.
func (r *router) storeUnconfirmed(u *unconfirmed) error {
	path := r.unconfirmedPath()
	if u == nil {
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		r.trial.stored = nil
		return nil
	}
	text, err := json.Marshal(u)
	if err == nil {
		err = os.WriteFile(path+".new", text, 0o600)
	}
	if err == nil {
		err = os.Rename(path+".new", path)
	}
	if err != nil {
		return fmt.Errorf("store the configuration to go back to: %w", err)
	}
	r.trial.stored = u
	return nil
}

// avoidUnconfirmed returns the configuration to start with. That is the one in
// the files, unless they are still as an unconfirmed reload found them.
func (r *router) avoidUnconfirmed(files *config.Config) *config.Config {
	var u unconfirmed
	text, err := textfile.ReadFile(r.unconfirmedPath(), maxUnconfirmedSize)
	if err == nil {
		err = json.Unmarshal(text, &u)
	}
	if errors.Is(err, fs.ErrNotExist) || err == nil && u.Tried != files.Texts().Digest() {
		return files
	}
	var earlier *config.Config
	if err == nil {
		earlier, err = config.Restore(r.configPath, u.Earlier)
	}
	r.trial.setOutcome(outcomeOf(err))
	if err != nil {
		return files
	}
	r.trial.stored = &u
	return earlier
}

// settleUnconfirmed follows a start, which ended with err. It removes a record that
// was not used, and one whose configuration does not start, so that the next start can succeed.
func (r *router) settleUnconfirmed(err error) error {
	r.reloadMu.Lock()
	defer r.reloadMu.Unlock()
	wentBack := r.trial.stored != nil
	// Without the socket, the record may be that of another router which runs.
	if r.api == nil || wentBack && err == nil {
		return err
	}
	if err := r.storeUnconfirmed(nil); err != nil {
		r.env.Log.Warn("cannot remove the record of an unconfirmed reload", "error", err)
	}
	if wentBack {
		return fmt.Errorf("the configuration from before an unconfirmed reload fails, "+
			"so the next start takes the files: %w", err)
	}
	return err
}
