package consensus

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/pb"
)

func TestASlowValidatorIsRecordedByIntroduction(t *testing.T) {
	simulate(t, func(t *testing.T, n *network) {
		n.start(0, 1, 2)
		require.Empty(t, n.height(0, 1, 2).Opened)

		handed := make(chan []byte, 100)
		go func() {
			_ = n.nodes[3].RunIntroductions(t.Context(), func(_ context.Context, introduction []byte) {
				handed <- introduction
			})
		}()
		n.nodes[0].Introduced(<-handed)
		require.Equal(t, []pb.BatchID{{Lane: 3, Generation: 4}}, n.height(0, 1, 2).Opened)

		synctest.Wait()
		before := len(handed)
		<-time.After(10 * introduceInterval)
		require.Len(t, handed, before, "it stops once it is recorded")
	})
}

func TestOnlyTheNewestValidIntroductionIsHeld(t *testing.T) {
	simulate(t, func(t *testing.T, n *network) {
		n.start(0, 1, 2)
		older, newer := n.keys.Introduce(3, 1, n.keys.Identity(3, 1)), n.keys.Introduce(3, 2, n.keys.Identity(3, 2))
		forged := older
		forged.Height = 3
		for _, data := range [][]byte{pb.Encode(&newer), pb.Encode(&older), pb.Encode(&forged), []byte("junk"), nil} {
			n.nodes[0].Introduced(data)
		}
		n.height(0, 1, 2)
		require.True(t, n.nodes[0].cfg.Ledger.Chain().Recorded(3, &newer.Identity))
	})
}
