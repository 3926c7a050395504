package operating

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

var screenshots = flag.String("screenshots", "", "a folder for pictures of the web page")

// browser is headless Chromium in a node, where it can reach nothing but the lab.
type browser struct {
	t   testing.TB
	ctx context.Context
}

const desktopWidth, phoneWidth = 1280, 360

// screenshotPause lets the page draw itself for a new width.
const screenshotPause = 2500 * time.Millisecond

// newBrowser opens a page. An exception in its scripts fails the test.
func newBrowser(t testing.TB, node *lab.Node, url string) *browser {
	t.Helper()
	nsenter := labtest.Program(t, "nsenter")
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(labtest.Program(t, "chromium")), chromedp.DisableGPU, chromedp.Flag("no-proxy-server", true),
		chromedp.ModifyCmdFunc(func(cmd *exec.Cmd) {
			cmd.Path, cmd.Args = nsenter, append([]string{nsenter, "--net=" + node.Path()}, cmd.Args...)
		}))
	ctx, stop := chromedp.NewExecAllocator(context.Background(), options...)
	var mu sync.Mutex
	var exceptions []string
	ctx, closeTab := chromedp.NewContext(ctx, chromedp.WithListener(func(event any) {
		if thrown, ok := event.(*runtime.EventExceptionThrown); ok {
			mu.Lock()
			defer mu.Unlock()
			exceptions = append(exceptions, fmt.Sprintf("%+v", thrown.ExceptionDetails.Exception))
		}
	}))
	t.Cleanup(func() {
		closeTab()
		stop()
		mu.Lock()
		defer mu.Unlock()
		if len(exceptions) > 0 {
			t.Errorf("the page threw %q", exceptions)
		}
	})
	b := &browser{t, ctx}
	Check(t, chromedp.Do(ctx, chromedp.EmulateViewport(desktopWidth, 800)))
	b.do(chromedp.Navigate(url))
	return b
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, Patience)
	defer cancel()
	Check(b.t, chromedp.Do(ctx, steps...))
}

func evaluate[T any](b *browser, format string, args ...any) T {
	b.t.Helper()
	result, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](fmt.Sprintf(format, args...)))
	Check(b.t, err)
	return result
}

func (b *browser) click(selector string) {
	b.t.Helper()
	b.do(chromedp.Click(chromedp.CSS(selector)))
}

// open goes to a view by its link.
func (b *browser) open(view string) {
	b.t.Helper()
	b.click(fmt.Sprintf(`#views a[href="#%s"]`, view))
}

// enter replaces the text of a box, and presses Enter.
func (b *browser) enter(selector, text string) {
	b.t.Helper()
	b.do(chromedp.WaitVisible(chromedp.CSS(selector)))
	evaluate[bool](b, `(document.querySelector(%q).select(), true)`, selector)
	b.do(chromedp.SendKeys(chromedp.CSS(selector), text+"\r"))
}

func (b *browser) count(selector string) int {
	b.t.Helper()
	return evaluate[int](b, `document.querySelectorAll(%q).length`, selector)
}

// awaitCount waits until so many elements match.
func (b *browser) awaitCount(selector string, want int) {
	b.t.Helper()
	Eventually(b.t, func() error {
		got := b.count(selector)
		return Expect(got == want, "%d of %s, want %d", got, selector, want)
	})
}

// sees waits until the visible text of the matching elements, with single spaces, matches a pattern.
func (b *browser) sees(selector, pattern string) {
	b.t.Helper()
	const script = `[...document.querySelectorAll(%q)].filter(e => e.checkVisibility())
		.map(e => e.innerText ?? e.textContent).join(" ")`
	wanted := regexp.MustCompile(pattern)
	Eventually(b.t, func() error {
		text := strings.Join(strings.Fields(evaluate[string](b, script, selector)), " ")
		return Expect(wanted.MatchString(text), "%s has %q, want %s", selector, text, pattern)
	})
}

// inspect checks that the view fits a phone, and that no text has become an element.
// It leaves pictures if -screenshots asks for them.
func (b *browser) inspect(name string) {
	b.t.Helper()
	if n := b.count("main img, main script, main i"); n > 0 {
		b.t.Errorf("%s: text has become %d elements", name, n)
	}
	for _, width := range []int{phoneWidth, desktopWidth} {
		b.do(chromedp.EmulateViewport(int64(width), 800))
		if wide := evaluate[int](b, `document.documentElement.scrollWidth`); wide > width {
			b.t.Errorf("%s is %d pixels wide in a window of %d", name, wide, width)
		}
		if *screenshots != "" {
			b.do(chromedp.Sleep(screenshotPause))
			picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
			Check(b.t, err, os.WriteFile(filepath.Join(*screenshots, fmt.Sprintf("%s-%d.png", name, width)), picture, 0o644))
		}
	}
}
